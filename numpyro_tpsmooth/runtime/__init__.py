"""How the work runs: arrays, chunks, devices, memory, threads, progress and argument checks."""
