"""What an account is entitled to: its row, and the pure rules that decide its plan and terms."""
