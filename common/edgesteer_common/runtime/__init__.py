"""What a process claims on its host: folders, ports, signals, logs and other programs."""
