//! The longer texts of `--help`. The man pages are laid out by their indentation.

pub(super) const ABOUT: &str = "\
Tells, per TCP connection, how many segments the network really lost.

A retransmission count overstates loss, because TCP also resends data that was only late or whose \
ACK went missing. least-bpf watches the retransmissions and the returning ACKs, and subtracts the \
needless retransmissions. It changes no packet.

It estimates the loss of what a host receives too, and tells what the host itself dropped. Watching \
needs root, and Linux 5.10 or later with BTF.";

pub(super) const USAGE: &str = "\
least-bpf [OPTIONS] [-- COMMAND...]
       least-bpf read [OPTIONS] FILE...
       least-bpf compare [OPTIONS] A B
       least-bpf probe [OPTIONS] HOST:PORT
       least-bpf check";

pub(super) const EXAMPLES: &str = "\
Examples:
  Watch the whole host, live
    sudo least-bpf
  Find the peers that lose the most
    sudo least-bpf --duration 30s --group-by remote --format table
  Watch a service, and record the run for later
    sudo least-bpf --unit nginx --write incident.least
  Run a command, and fail if over 1% of its segments are lost
    sudo least-bpf --fail-above 1% -- scp backup.tar host:
  Serve Prometheus metrics on loopback
    sudo least-bpf --listen 19464
  Report on a capture
    least-bpf read upload.pcap";

pub(super) const READ_EXAMPLES: &str = "\
Examples:
  Report on a capture that tcpdump has rotated
    least-bpf read trace.pcap*
  List each retransmission to one network, from a recording
    least-bpf read incident.least --events --remote 10.2.0.0/16
  Read from tcpdump as it captures
    sudo tcpdump -i eth0 -s 128 -U -w - tcp | least-bpf read -";

pub(super) const COMPARE_EXAMPLES: &str = "\
Examples:
  Count the loss between two hosts, from `least-bpf --write` on each
    least-bpf compare client.least server.least
  Tell whether a router loses more than 0.1%, from a capture on each side of it
    least-bpf compare before.pcap after.pcap --port 443 --fail-above 0.1%";

pub(super) const PROBE: &str = "\
It opens one connection of its own, and sends two bytes: a carriage return and a line feed. Its \
first two segments overlap by one byte, which a peer with D-SACK reports. It touches no other \
connection, and needs root or CAP_NET_RAW. What draws no answer is unknown.";

pub(super) const EXIT_STATUS: &str = "\
Exit status:
  0      Done; also after SIGINT or SIGTERM, which print the report
  1      A failure, with its cause and remedy on standard error
  2      A usage error
  3      The overall loss rate is above --fail-above
  other  The status of a COMMAND that failed, which goes before 3";

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::command_line;

    #[test]
    fn every_example_is_accepted() {
        let lines = [EXAMPLES, READ_EXAMPLES, COMPARE_EXAMPLES]
            .into_iter()
            .flat_map(str::lines);
        let examples: Vec<_> = lines.filter(|line| line.starts_with("    ")).collect();
        assert!(!examples.is_empty());
        for example in examples {
            let words = example.split(' ').skip_while(|&word| word != "least-bpf");
            let words: Vec<_> = words.collect();
            assert!(!words.is_empty(), "{example}");
            if let Err(error) = command_line().try_get_matches_from(words) {
                panic!("{example}\n{error}");
            }
        }
    }

    #[test]
    fn options_and_examples_stand_once_in_each_help() {
        for line in ["-h", "--help", "read -h", "read --help", "compare -h"] {
            let words = ["least-bpf"].into_iter().chain(line.split(' '));
            let help = command_line().try_get_matches_from(words).unwrap_err();
            let help = help.to_string();
            for heading in ["\nOptions:\n", "\nExamples:\n"] {
                assert_eq!(help.matches(heading).count(), 1, "{help}");
            }
            assert!(!help.contains("\nCommands:"), "{help}");
        }
    }
}
