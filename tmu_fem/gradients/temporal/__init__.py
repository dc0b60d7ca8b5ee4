"""The side of a derivative that lies in time: its band, and one basis for all its functions."""
