//! What an operator can change while Weir runs, and the heaviest subjects, which only one may see.
//! Each change is logged, with secrets as fingerprints.

mod audit;
mod counters;
mod heaviest;
mod orphans;
mod overrides;
mod sheet;
mod switches;

pub use audit::log_change;
pub use counters::{Grant, Granted, grant, reset};
pub use heaviest::heaviest;
pub use orphans::{clear_orphans, orphans};
pub use overrides::{clear_overrides, overrides_of, set_overrides};
pub use sheet::{OverrideRow, check_overrides, load_overrides};
pub use switches::switch_route;
