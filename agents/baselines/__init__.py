"""The controllers that ADP is compared with."""
