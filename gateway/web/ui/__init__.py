"""What people see in a browser: the built-in page, and the OHIF viewer."""
