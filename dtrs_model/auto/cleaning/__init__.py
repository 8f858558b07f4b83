"""What in a history is not demand: stock-outs, closures, the time before a launch, and spikes."""
