"""Sequential LQR synthesis of PID matrices (Hernández-Osorio et al.)."""
