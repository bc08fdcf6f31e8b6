"""Reading and writing jobs, calls, attempts, bursts and notices."""
