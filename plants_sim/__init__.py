"""Simulated plants under a DCS-like controller, served over OPC UA and Modbus."""
