"""pandapower networks, from its own JSON and Excel files or through its CIM converter."""
