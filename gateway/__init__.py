"""tunegate: safe, operator-approved PI retuning beside a DCS or PLC."""
