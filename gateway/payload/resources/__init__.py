"""The responses of the WADO-RS and QIDO-RS resources, with a module for each (PS3.18 10)."""
