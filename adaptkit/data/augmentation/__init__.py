"""Recordings made harder: noise, rooms, telephones and changes of speed."""
