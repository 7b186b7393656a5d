//! The lab, the live tests and the simulator.
