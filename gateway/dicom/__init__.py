"""The bytes of DICOM. Nothing here touches a file, a socket or the event loop."""
