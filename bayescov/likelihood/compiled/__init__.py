"""The likelihood and its gradient without Python: a traced tape, and the kernel that runs it."""
