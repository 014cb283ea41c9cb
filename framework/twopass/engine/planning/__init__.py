"""What a campaign will do: its splits, its strategies, and the job behind each refit."""
