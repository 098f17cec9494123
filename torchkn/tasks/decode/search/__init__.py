"""Finding the best text. The files here serve every search, and each folder holds one."""
