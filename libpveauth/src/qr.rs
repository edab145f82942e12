//! QR codes as text.

use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use crate::{Error, Result};

/// Block characters without escape codes, which sshd would not pass on. The light modules are the ones
/// drawn, as suits light text on a dark terminal; phone cameras also read the reverse.
pub fn render(text: &str) -> Result<String> {
    let code = QrCode::with_error_correction_level(text, EcLevel::L)
        .map_err(|cause| Error::invalid(format_args!("no QR code can be made: {cause}")))?;
    Ok(code.render::<Dense1x2>().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build())
}
