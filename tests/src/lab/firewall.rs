//! A firewall that hides the sender's initial sequence number, and knows nothing of SACK.
//!
//! It adds a constant to the sequence numbers and takes it off the acknowledgments, but leaves the
//! SACK blocks as the receiver wrote them (Honda et al., "Is it still possible to extend TCP?").

const SEQUENCE_NUMBER: usize = 4;
const ACKNOWLEDGMENT: usize = 8;
const CHECKSUM: usize = 16;

/// Changes a bare IP packet on its way to the receiver.
pub(super) fn outward(ip: &mut [u8], shift: u32) {
    add(ip, SEQUENCE_NUMBER, shift);
}

/// Changes a bare IP packet on its way to the sender.
pub(super) fn inward(ip: &mut [u8], shift: u32) {
    add(ip, ACKNOWLEDGMENT, shift.wrapping_neg());
}

/// Adds to a field of the TCP header, if there is one, and mends the checksum (RFC 1624).
fn add(ip: &mut [u8], field: usize, more: u32) -> Option<()> {
    const TCP: u8 = 6;
    let (protocol, header) = match ip.first()? >> 4 {
        4 => (*ip.get(9)?, usize::from(ip[0] & 0xf) * 4),
        _ => (*ip.get(6)?, 40),
    };
    let tcp = ip
        .get_mut(header..)
        .filter(|_| protocol == TCP && more != 0)?;
    let value = tcp.get_mut(field..)?.first_chunk_mut()?;
    let old = u32::from_be_bytes(*value);
    let new = old.wrapping_add(more);
    *value = new.to_be_bytes();
    let checksum = tcp.get_mut(CHECKSUM..)?.first_chunk_mut()?;
    // A one's complement sum of 16-bit words is the remainder by 0xffff.
    let sum = u64::from(!u16::from_be_bytes(*checksum)) + u64::from(!old) + u64::from(new);
    *checksum = (!((sum % 0xffff) as u16)).to_be_bytes();
    Some(())
}
