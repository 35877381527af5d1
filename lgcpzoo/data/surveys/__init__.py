"""What a survey searched, and what it recorded of each detection."""
