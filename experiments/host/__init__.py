"""The machine that a command runs on: its devices, the other hosts, and the process itself."""
