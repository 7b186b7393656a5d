//! The eBPF programs. They observe and never decide: no packet is changed, dropped or delayed.
//!
//! A watched connection has a [`socket::Socket`], which the tracepoints find by the socket's address,
//! and a [`flow::Flow`], which [`ingress`] finds by a packet's addresses. Its [`cursor::Cursor`] holds
//! what the next packet should look like. `docs/how-it-works.md` draws them, and says who writes what.
#![no_std]
#![no_main]
#![expect(
    clippy::needless_borrows_for_generic_args,
    reason = "a key or value passed to a map by value is copied onto a stack of 512 bytes"
)]
#![feature(core_intrinsics)]
#![allow(
    internal_features,
    reason = "the only way to eBPF's atomic instructions"
)]

mod acks;
mod atomic;
mod attempt;
mod closed;
mod cursor;
mod data;
mod drops;
mod explain;
mod flow;
mod ingress;
mod kernel;
mod lifecycle;
mod listener;
mod maps;
mod nat;
mod packet;
mod process;
mod retransmit;
mod select;
mod slot;
mod snapshot;
mod socket;
mod sweep;
mod table;
mod verifier;

#[cfg(not(test))]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can reach this loop.
    loop {}
}

/// The helpers that read kernel memory are for GPL-compatible programs only.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
