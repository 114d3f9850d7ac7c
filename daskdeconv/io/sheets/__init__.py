"""What people type in spreadsheets or draw: study sheets, target lists and regions."""
