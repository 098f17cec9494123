"""One file for each command. `main.COMMANDS` lists them."""
