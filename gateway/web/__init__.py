"""HTTP: routes, access, statuses and the writer."""
