"""Start a Ray on this machine, or join a cluster, and clean up afterwards."""
