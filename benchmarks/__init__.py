"""A regular package, so that a dependency which installs its own `benchmarks` cannot hide it."""
