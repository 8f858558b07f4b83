"""Many series through time at once: a Kalman filter, its sizes, and calendar regressions."""
