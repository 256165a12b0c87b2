"""Where instances come from. Everything above this package sees only `contract.Archive`."""
