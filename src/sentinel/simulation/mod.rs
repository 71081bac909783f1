//! A seeded simulation of a deployment.
