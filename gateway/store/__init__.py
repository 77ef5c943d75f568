"""SQLite: sessions, traces, accounts and the audit chain."""
