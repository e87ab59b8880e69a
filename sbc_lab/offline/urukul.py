"""The constants of ARTIQ's Urukul driver that all its versions share, and the status fields."""

from sbc_lab.offline.language import portable

CFG_RF_SW, CFG_LED, CFG_PROFILE = 0, 4, 8
STA_RF_SW, STA_SMP_ERR, STA_PLL_LOCK, STA_IFC_MODE, STA_PROTO_REV = range(0, 20, 4)
CS_CFG, CS_ATT, CS_DDS_MULTI, CS_DDS_CH0, CS_DDS_CH1, CS_DDS_CH2, CS_DDS_CH3 = range(1, 8)
DEFAULT_PROFILE = 7


@portable
def urukul_sta_rf_sw(sta: int) -> int:
    return sta >> STA_RF_SW & 15


@portable
def urukul_sta_smp_err(sta: int) -> int:
    return sta >> STA_SMP_ERR & 15


@portable
def urukul_sta_pll_lock(sta: int) -> int:
    return sta >> STA_PLL_LOCK & 15


@portable
def urukul_sta_ifc_mode(sta: int) -> int:
    return sta >> STA_IFC_MODE & 15


@portable
def urukul_sta_proto_rev(sta: int) -> int:
    return sta >> STA_PROTO_REV & 127


__all__ = [name for name in dir() if name.isupper() or name.startswith("urukul_")]
