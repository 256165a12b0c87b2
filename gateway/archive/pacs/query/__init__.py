"""C-FIND: searches, and the inventories against which retrieves are checked."""
