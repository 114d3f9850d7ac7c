"""The blocks of a run: their size, how they are read and handed out, and what a worker does with one."""
