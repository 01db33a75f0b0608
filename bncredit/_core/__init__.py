"""What every layer uses. Other packages import these modules directly; users do not."""
