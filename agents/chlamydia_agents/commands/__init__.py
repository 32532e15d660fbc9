"""The subcommands that may need an agent. Each imports what is heavy only when it runs."""
