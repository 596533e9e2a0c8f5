//! The data folder and Redis, on good days and bad.

mod disk;
mod faults;
mod outages;
mod redis_setups;
mod replicas;
mod samples;
