//! The sums and CRCs that a description can name.

use crc::{Crc, NoTable};
use serde::Deserialize;

use crate::model::{closest_match, quoted};

/// Lists constants of the `crc` crate, each with its name.
macro_rules! named {
    ($($name:ident),*) => { &[$((stringify!($name), &crc::$name)),*] };
}

#[rustfmt::skip]
static CRC_8: &[(&str, &crc::Algorithm<u8>)] = named![
    CRC_8_AUTOSAR, CRC_8_BLUETOOTH, CRC_8_CDMA2000, CRC_8_DARC, CRC_8_DVB_S2, CRC_8_GSM_A, CRC_8_GSM_B, CRC_8_HITAG,
    CRC_8_I_432_1, CRC_8_I_CODE, CRC_8_LTE, CRC_8_MAXIM_DOW, CRC_8_MIFARE_MAD, CRC_8_NRSC_5, CRC_8_OPENSAFETY,
    CRC_8_ROHC, CRC_8_SAE_J1850, CRC_8_SMBUS, CRC_8_TECH_3250, CRC_8_WCDMA
];
#[rustfmt::skip]
static CRC_16: &[(&str, &crc::Algorithm<u16>)] = named![
    CRC_16_ARC, CRC_16_CDMA2000, CRC_16_CMS, CRC_16_DDS_110, CRC_16_DECT_R, CRC_16_DECT_X, CRC_16_DNP,
    CRC_16_EN_13757, CRC_16_GENIBUS, CRC_16_GSM, CRC_16_IBM_3740, CRC_16_IBM_SDLC, CRC_16_ISO_IEC_14443_3_A,
    CRC_16_KERMIT, CRC_16_LJ1200, CRC_16_M17, CRC_16_MAXIM_DOW, CRC_16_MCRF4XX, CRC_16_MODBUS, CRC_16_NRSC_5,
    CRC_16_OPENSAFETY_A, CRC_16_OPENSAFETY_B, CRC_16_PROFIBUS, CRC_16_RIELLO, CRC_16_SPI_FUJITSU, CRC_16_T10_DIF,
    CRC_16_TELEDISK, CRC_16_TMS37157, CRC_16_UMTS, CRC_16_USB, CRC_16_XMODEM
];
#[rustfmt::skip]
static CRC_32: &[(&str, &crc::Algorithm<u32>)] = named![
    CRC_32_AIXM, CRC_32_AUTOSAR, CRC_32_BASE91_D, CRC_32_BZIP2, CRC_32_CD_ROM_EDC, CRC_32_CKSUM, CRC_32_ISCSI,
    CRC_32_ISO_HDLC, CRC_32_JAMCRC, CRC_32_MEF, CRC_32_MPEG_2, CRC_32_XFER
];

/// Names that manuals use, each with the name that the algorithm has here or in the CRC catalogue.
const ALIASES: [(&str, &str); 9] = [
    ("lrc", "negated_sum8"),
    ("crc8", "crc8_smbus"),
    ("crc8_maxim", "crc8_maxim_dow"),
    ("crc16_ccitt_false", "crc16_ibm_3740"),
    ("crc16_x25", "crc16_ibm_sdlc"),
    ("crc16_aug_ccitt", "crc16_spi_fujitsu"),
    ("crc16_buypass", "crc16_umts"),
    ("crc16_maxim", "crc16_maxim_dow"),
    ("crc32", "crc32_iso_hdlc"),
];
const SUMS: [(&str, Algorithm); 8] = [
    ("xor8", Algorithm::Xor),
    ("sum8", Algorithm::Sum(1, Finish::Plain)),
    ("sum16", Algorithm::Sum(2, Finish::Plain)),
    ("negated_sum8", Algorithm::Sum(1, Finish::Negated)),
    ("negated_sum16", Algorithm::Sum(2, Finish::Negated)),
    ("inverted_sum8", Algorithm::Sum(1, Finish::Inverted)),
    ("inverted_sum16", Algorithm::Sum(2, Finish::Inverted)),
    ("teleinfo", Algorithm::Sum(1, Finish::Printable)),
];

/// What is done to a sum after the bytes have been added.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finish {
    Plain,
    /// The two's complement.
    Negated,
    /// The ones' complement.
    Inverted,
    /// The lowest six bits, plus 0x20 so that the result is not a control character.
    Printable,
}

/// How a checksum is computed. It is deserialised from its name.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Algorithm {
    Xor,
    /// The sum of all bytes, truncated to the given number of bytes.
    Sum(usize, Finish),
    Crc8(&'static crc::Algorithm<u8>),
    Crc16(&'static crc::Algorithm<u16>),
    Crc32(&'static crc::Algorithm<u32>),
}

fn all_by_name() -> impl Iterator<Item = (&'static str, Algorithm)> {
    let crc_8 = CRC_8.iter().map(|(name, crc)| (*name, Algorithm::Crc8(crc)));
    let crc_16 = CRC_16.iter().map(|(name, crc)| (*name, Algorithm::Crc16(crc)));
    let crc_32 = CRC_32.iter().map(|(name, crc)| (*name, Algorithm::Crc32(crc)));
    SUMS.into_iter().chain(crc_8).chain(crc_16).chain(crc_32)
}

/// Drops case and punctuation, so that `CRC-16/ARC` and `crc16_arc` are the same name.
fn normalise(name: &str) -> String {
    name.to_lowercase().replace(|character: char| !character.is_alphanumeric(), "")
}

impl TryFrom<String> for Algorithm {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let alias = ALIASES.iter().find(|(alias, _)| normalise(alias) == normalise(&name));
        let wanted = normalise(alias.map_or(&name, |(_, standard)| standard));
        if let Some((_, algorithm)) = all_by_name().find(|(known, _)| normalise(known) == wanted) {
            return Ok(algorithm);
        }
        let names = all_by_name().map(|(known, _)| known.to_lowercase().replacen("crc_", "crc", 1));
        let guess = closest_match(&name, names).map_or(String::new(), |near| format!("did you mean `{near}`? Or "));
        let sums = SUMS.map(|(sum, _)| sum).join(", ");
        Err(format!(
            "{} is not a known checksum; {guess}name one of {sums}, or a CRC such as CRC-16/ARC",
            quoted(&name)
        ))
    }
}

impl Algorithm {
    pub fn is_modbus(self) -> bool {
        self == Self::Crc16(&crc::CRC_16_MODBUS)
    }

    /// Returns the checksum with its most significant byte first.
    pub fn compute(self, covered: &[u8]) -> Vec<u8> {
        match self {
            Self::Xor => vec![covered.iter().fold(0, |parity, byte| parity ^ byte)],
            Self::Sum(bytes, finish) => {
                let sum = covered.iter().fold(0u16, |sum, byte| sum.wrapping_add((*byte).into()));
                let finished = match finish {
                    Finish::Plain => sum,
                    Finish::Negated => sum.wrapping_neg(),
                    Finish::Inverted => !sum,
                    Finish::Printable => (sum & 0x3f) + 0x20,
                };
                finished.to_be_bytes()[2 - bytes..].into()
            }
            Self::Crc8(crc) => vec![Crc::<u8, NoTable>::new(crc).checksum(covered)],
            Self::Crc16(crc) => Crc::<u16, NoTable>::new(crc).checksum(covered).to_be_bytes().into(),
            Self::Crc32(crc) => Crc::<u32, NoTable>::new(crc).checksum(covered).to_be_bytes().into(),
        }
    }
}
