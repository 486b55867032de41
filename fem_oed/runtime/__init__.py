"""What every layer needs of the process: errors, messages, ranks, memory, safe writes."""
