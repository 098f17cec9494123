"""Arrays that may outgrow memory, and the tasks that work on them block by block."""
