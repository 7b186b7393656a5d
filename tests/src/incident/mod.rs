//! Faults staged as an operator meets them, each with a healthy twin: the same hosts, rules and traffic
//! without the fault. The live tests play each once, and the soak draws them at random.
//!
//! An incident builds a [`Route`], and returns the reports with the findings that each must hold.

mod drops;
mod ends;
mod path;
mod route;
mod traffic;
mod verdict;

use anyhow::Result;

pub use self::route::{Route, Variant};
pub use self::traffic::{Server, connect, drain, upload};
pub use self::verdict::{Expected, Verdict, Watched};

/// One kind of fault.
#[derive(Clone, Copy)]
pub struct Incident {
    /// Its function's name.
    pub name: &'static str,
    stage: fn(&Route) -> Result<Vec<Watched>>,
    /// It can be staged over IPv6, and behind the node's NAT.
    takes_ipv6: bool,
    takes_nat: bool,
}

macro_rules! incidents {
    ($($module:ident::$name:ident $ipv6:literal $nat:literal,)*) => {
        /// Every incident.
        pub const ALL: &[Incident] = &[$(Incident {
            name: stringify!($name),
            stage: $module::$name,
            takes_ipv6: $ipv6,
            takes_nat: $nat,
        },)*];
    };
}

// Each has its function, and then whether it takes IPv6 and NAT.
incidents! {
    drops::node_firewall true true,
    drops::node_bandwidth_limit true true,
    drops::limit_below_a_tunnel false false,
    drops::input_rule_on_loopback true false,
    drops::output_rule_on_loopback true false,
    drops::server_drops_syns true true,
    drops::node_drops_syns true true,
    drops::reverse_path_filter false false,
    drops::wrong_md5_key false false,
    drops::old_timestamps true false,
    drops::unanswered_neighbour true false,
    path::damage true false,
    path::forgotten_connection true true,
    path::dead_peer true true,
    path::path_mtu true true,
    path::three_peers true false,
    path::bad_ecmp_member true false,
    path::policer true true,
    path::hanging_download true true,
    ends::full_listen_queue true true,
    ends::closing_listener true true,
    ends::resets true true,
    ends::no_local_port true false,
    ends::stalled_reader true true,
}

impl Incident {
    /// What of `variant` it can take.
    pub fn fit(&self, mut variant: Variant) -> Variant {
        variant.ipv6 &= self.takes_ipv6;
        variant.nat &= self.takes_nat;
        variant
    }

    /// Stages it, and holds the reports against what was staged.
    pub fn play(&self, variant: Variant) -> Result<Verdict> {
        let route = Route::new(self.fit(variant))?;
        Verdict::new(&route, &(self.stage)(&route)?)
    }
}
