"""Offline training of pf-cnn on stored scans."""
