"""What every decastore program needs from its process: tasks, clocks, ids, signals and metrics."""
