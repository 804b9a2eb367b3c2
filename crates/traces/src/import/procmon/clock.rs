//! Times as any locale or spreadsheet writes them, turned into time since the first call.

const SECOND_US: u64 = 1_000_000;
const HOUR_US: u64 = 3600 * SECOND_US;
const DAY_US: u64 = 24 * HOUR_US;

/// Rows from different processors can be a little out of order.
const MAX_DISORDER_US: u64 = SECOND_US;

const BEFORE_NOON: [&str; 6] = ["am", "vorm", "上午", "午前", "오전", "πμ"];
const AFTER_NOON: [&str; 6] = ["pm", "nachm", "下午", "午後", "오후", "μμ"];

pub(super) struct Clock {
    /// Whether readings count from the start of the capture, so that a larger one is always later.
    is_relative: bool,
    /// The latest reading so far.
    latest_us: Option<u64>,
    elapsed_us: u64,
}

impl Clock {
    pub(super) fn new(is_relative: bool) -> Self {
        Self { is_relative, latest_us: None, elapsed_us: 0 }
    }

    pub(super) fn read(&mut self, text: &str) -> Result<u64, String> {
        let (reading, period) = parse(text).ok_or_else(|| {
            format!("{text:?} is not a time such as 4:33:21.758 PM or 16:33:21,758")
        })?;
        let latest = *self.latest_us.get_or_insert(reading);
        // The clock is a dial, so midnight is a small step forwards.
        let ahead = (reading + period - latest % period) % period;
        let is_later = self.is_relative && period == DAY_US && reading > latest;
        if ahead < period / 2 || is_later {
            (self.latest_us, self.elapsed_us) = (Some(reading), self.elapsed_us + ahead);
        } else if period - ahead > MAX_DISORDER_US {
            return Err(format!(
                "the time goes back to {text:?}: keep the rows in their recorded order, and if the \
                 clock was changed or 12 hours passed, add the Relative Time column"
            ));
        }
        Ok(self.elapsed_us)
    }
}

/// A duration in seconds, which is empty for a call that had not returned.
pub(super) fn duration_us(text: &str) -> Result<u64, String> {
    match text.replace(',', ".").parse::<f64>() {
        Ok(seconds) if seconds >= 0.0 && seconds.is_finite() => Ok((seconds * 1e6).round() as u64),
        _ if matches!(text, "" | "n/a") => Ok(0),
        _ => Err(format!("{text:?} is not a duration in seconds")),
    }
}

/// The reading, and the period after which readings repeat. Any date before it is ignored.
fn parse(text: &str) -> Option<(u64, u64)> {
    let mut words = text.split(|it: char| !(it.is_ascii_digit() || ":.,".contains(it)));
    let is_time = |word: &&str| word.contains(':') || word.matches(['.', ',']).count() == 3;
    let time = words.find(is_time)?;
    let fields: Vec<_> = time.split([':', '.', ',']).collect();
    let (hours, minutes, seconds, fraction) = match (&fields[..], time.matches(':').count()) {
        (&[hours, minutes, seconds, fraction], _) => (Some(hours), minutes, seconds, fraction),
        (&[hours, minutes, seconds], 2) => (Some(hours), minutes, seconds, ""),
        // A spreadsheet drops the hour of a time that has a fraction.
        (&[minutes, seconds, fraction], 1) => (None, minutes, seconds, fraction),
        _ => return None,
    };
    let below = |field: &str, limit| field.parse().ok().filter(|&it: &u64| it < limit);
    let micros = below(&format!("{fraction:0<6}")[..6], SECOND_US)?;
    let within_hour = (below(minutes, 60)? * 60 + below(seconds, 60)?) * SECOND_US + micros;
    let Some(hours) = hours else { return Some((within_hour, HOUR_US)) };

    let mark: String = text.to_lowercase().chars().filter(|it| it.is_alphabetic()).collect();
    let hours = match mark.as_str() {
        mark if BEFORE_NOON.iter().any(|it| mark.ends_with(it)) => below(hours, 13)? % 12,
        mark if AFTER_NOON.iter().any(|it| mark.ends_with(it)) => below(hours, 13)? % 12 + 12,
        _ => below(hours, 24)?,
    };
    Some((hours * HOUR_US + within_hour, DAY_US))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn elapsed(from: &str, to: &str) -> Result<u64, String> {
        let mut clock = Clock::new(false);
        clock.read(from).and_then(|_| clock.read(to))
    }

    #[test]
    fn every_spelling_gives_the_same_interval() {
        for (from, to) in [
            ("11:59:59.5000000 AM", "12:00:01.0000000 PM"),
            ("11:59:59.5\u{202f}p.\u{a0}m.", "12:00:01 a. m."),
            ("12:59:59.5 PM", "1:00:01.0 PM"),
            ("23:59:59,5000000", "0:00:01,0000000"),
            ("23.59.59,5", "00.00.01,0"),
            ("下午 11:59:59.5", "上午 12:00:01.0"),
            ("2020-07-11T23:59:59.5", "12.07.2020 00:00:01"),
            ("59:59.5", "00:01.0"),
        ] {
            assert_eq!(elapsed(from, to), Ok(1_500_000), "{from} to {to}");
        }
    }

    #[test]
    fn relative_time_may_leap_forwards_but_not_back() {
        let mut clock = Clock::new(true);
        assert_eq!(clock.read("00:00:00.0"), Ok(0));
        assert_eq!(clock.read("15:00:00.0"), Ok(15 * HOUR_US));
        assert!(clock.read("14:00:00.0").unwrap_err().contains("goes back"));
    }

    #[test]
    fn a_duration_is_a_number_or_absent() {
        assert_eq!(["0.000022", "2,2E-05", ""].map(duration_us), [Ok(22), Ok(22), Ok(0)]);
        for text in ["inf", "NaN", "-1", "１", "#VALUE!"] {
            assert!(duration_us(text).is_err(), "{text}");
        }
    }

    #[test]
    fn doubtful_times_are_refused() {
        assert_eq!(elapsed("10:00:00.5", "10:00:00.4"), Ok(0));
        assert!(elapsed("10:00:05", "10:00:00").unwrap_err().contains("goes back"));
        for text in ["", "16:33", "0.6897", "13:00:00 PM", "24:00:00", "1:2:3:4:5"] {
            assert!(elapsed(text, text).unwrap_err().contains("is not a time"), "{text}");
        }
    }
}
