//! Switches by which `cargo xtask accuracy --ablate` shows what each rule and constant earns.

macro_rules! parts {
    (rules: $($rule:ident)*; constants: $($constant:ident)*) => {
        /// A rule or a constant of the refined estimator. Each is explained where it is used.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[expect(missing_docs)]
        pub enum Part {
            $($rule,)*
            $($constant,)*
        }

        impl Part {
            /// The parts that can be left out.
            pub const RULES: &[Part] = &[$(Self::$rule),*];
            /// The parts that can be scaled.
            pub const CONSTANTS: &[Part] = &[$(Self::$constant),*];
        }
    };
}

parts! {
    rules: Echo Timing Order Leader AckJump StretchAck Dsack NoNews DuplicateAcks MissingAcks TooLate
        Remainder Unlisted PathDuplicates HiddenReports DroppedCopies;
    constants: TimingMargin Thinned HiddenPerSeen PriorSegments HiddenAtLeast HiddenOutOfOrder
        Prompt
}

/// One part changed, or by default none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ablation(Option<(Part, f64)>);

impl Ablation {
    /// Leaves a rule out.
    pub fn without(rule: Part) -> Self {
        Self::scaling(rule, 0.0)
    }

    /// Multiplies a constant.
    pub fn scaling(constant: Part, factor: f64) -> Self {
        Self(Some((constant, factor)))
    }

    pub(super) fn keeps(self, rule: Part) -> bool {
        self.0.is_none_or(|(part, _)| part != rule)
    }

    pub(super) fn scale(self, constant: Part, value: f64) -> f64 {
        match self.0 {
            Some((part, factor)) if part == constant => value * factor,
            _ => value,
        }
    }
}
