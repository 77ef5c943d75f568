"""All that can change a plant: the approval's grant, the ledger, the writer, the watchdog's handshake and restore."""
