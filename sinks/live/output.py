"""What every live output offers."""

from collections.abc import Collection

from lzn.pipeline.records import Reception

_THERMAL_DBM = -117.0


def rssi_dbm(heard: Reception) -> int:
    """Return the strength for consumers that need one. Without calibration it is the SNR above a quiet band's noise."""
    return round(_THERMAL_DBM + heard.snr_db if heard.rssi_dbm is None else heard.rssi_dbm)


class Output:
    #: Receptions that it was given and that are not known to have arrived.
    dropped = 0

    def write(self, heard: Reception) -> None:
        raise NotImplementedError

    def maintain(self, gateways: Collection[str]) -> None:
        """Do any periodic work.

        A live run calls this several times a second, with the gateways that are sending samples.
        """

    def close(self) -> None:
        pass
