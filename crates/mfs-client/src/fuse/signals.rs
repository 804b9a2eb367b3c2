//! Notices that a program which is waiting in a call has been sent a signal. fuser does not pass on
//! the kernel's word of that, and until the call is answered not even `kill -9` ends the program.

use std::time::Duration;

const INTERVAL: Duration = Duration::from_millis(50);

pub async fn pending_for(thread: u32) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let status = tokio::fs::read(format!("/proc/{thread}/status")).await.unwrap_or_default();
        if is_signalled(&String::from_utf8_lossy(&status)) {
            return;
        }
    }
}

fn is_signalled(status: &str) -> bool {
    let mask = |field: &str| {
        let digits = status.lines().find_map(|line| line.strip_prefix(field));
        digits.and_then(|digits| u128::from_str_radix(digits.trim(), 16).ok()).unwrap_or_default()
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}
