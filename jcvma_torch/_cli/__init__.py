"""The `jcvma` command: one module for each subcommand."""
