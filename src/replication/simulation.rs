//! Servers on a simulated network.
