"""The linear agent, SB3's conventions, and driving an env."""
