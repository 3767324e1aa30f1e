"""The errors that only a reduced chain has. `ReducedChainMethod.checks` lists them by cause."""
