"""The Modbus link, over TCP or a serial line."""
