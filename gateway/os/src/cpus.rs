//! Which CPUs are near a network card. On a host with several NUMA nodes, the others reach its frames slowly.

use std::fs;
use std::path::Path;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

const MAX_CPU: usize = 1023;

/// As the kernel writes them: `2,4-6`.
pub fn parse_list(text: &str) -> Option<Vec<usize>> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let first = first.trim().parse().ok()?;
        let last = last.trim().parse().ok()?;
        (first <= last && last <= MAX_CPU).then_some(first..=last)
    };
    Some(text.split(',').map(range).collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
}

/// Empty for an interface that is no card.
pub fn near(interface: &str) -> Vec<usize> {
    let list = fs::read_to_string(Path::new("/sys/class/net").join(interface).join("device/local_cpulist"));
    list.ok().and_then(|list| parse_list(&list)).unwrap_or_default()
}

/// The best `count` of the available CPUs: those near the card before the others, and of each kind the last,
/// since the first tend to take the interrupts and the housekeeping.
pub fn for_workers(available: &[usize], near_card: &[usize], count: usize) -> Vec<usize> {
    let mut cpus: Vec<usize> = available.iter().rev().copied().collect();
    cpus.sort_by_key(|cpu| !near_card.contains(cpu));
    cpus.truncate(count);
    cpus
}

/// Runs `act` on the card's node if this thread may, so that the memory which it touches first lies there.
pub fn run_near<R>(interface: &str, act: impl FnOnce() -> R) -> R {
    let mut cpus = CpuSet::new();
    for cpu in near(interface) {
        cpus.set(cpu);
    }
    let former = sched_getaffinity(None).ok().filter(|_| sched_setaffinity(None, &cpus).is_ok());
    let result = act();
    // It fails only if all those CPUs have gone offline meanwhile.
    if let Some(former) = &former {
        let _ = sched_setaffinity(None, former);
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_fill_the_cards_node_from_its_last_cpu_before_they_use_another() {
        let available = parse_list("1-7").unwrap();
        assert_eq!(for_workers(&available, &parse_list("0-1,4\n").unwrap(), 3), [4, 1, 7]);
        assert_eq!(for_workers(&available, &[], 2), [7, 6]);
    }
}
