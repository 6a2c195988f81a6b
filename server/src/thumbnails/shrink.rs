//! From a decoded picture to the file of its thumbnail. All of it blocks.

use image::codecs::jpeg::JpegEncoder;
use image::codecs::png::PngEncoder;
use image::imageops::FilterType;
use image::{DynamicImage, ImageEncoder};

use super::decode::Picture;

const JPEG_QUALITY: u8 = 82;
/// A camera's profile takes a few hundred bytes. A printer's would outweigh the thumbnail.
const PROFILE_BYTES: usize = 16 << 10;

/// The most memory that [`thumbnail`] takes beside the picture itself: the halfway picture, the
/// filter's rows of floats, and the result in its several forms.
pub(super) fn bytes_for(size: (u32, u32), side: u32) -> u64 {
    let (halfway, result) = (fitted(size, 2 * side), fitted(size, side));
    let [wide, high, width, height] = [halfway.0, halfway.1, result.0, result.1].map(u64::from);
    let of_halfway = if halfway == size { 0 } else { 8 * wide * high };
    of_halfway + 16 * wide * height + 16 * width * height
}

/// A JPEG, or a PNG if something shows through. It has no metadata but the colour profile, so it
/// does not tell where a photo was taken.
pub(super) fn thumbnail(picture: Picture, side: u32) -> Option<Vec<u8>> {
    let Picture { mut pixels, orientation, profile } = picture;
    let size = (pixels.width(), pixels.height());
    let (halfway, result) = (fitted(size, 2 * side), fitted(size, side));
    // Averaging is quick but coarse, so a filter does the last step.
    if halfway != size {
        pixels = pixels.thumbnail_exact(halfway.0, halfway.1);
    }
    if result != size {
        pixels = pixels.resize_exact(result.0, result.1, FilterType::CatmullRom);
    }
    pixels.apply_orientation(orientation);

    let is_for_rgb = |profile: &[u8]| profile.get(16..20) == Some(b"RGB ");
    let profile = profile.filter(|profile| profile.len() <= PROFILE_BYTES && is_for_rgb(profile));
    let with_alpha = pixels.has_alpha().then(|| pixels.to_rgba8());
    let mut file = Vec::new();
    match with_alpha.filter(|it| it.pixels().any(|pixel| pixel[3] < u8::MAX)) {
        Some(translucent) => encode(translucent.into(), profile, PngEncoder::new(&mut file)),
        None => {
            let encoder = JpegEncoder::new_with_quality(&mut file, JPEG_QUALITY);
            encode(pixels.into_rgb8().into(), profile, encoder)
        }
    }?;
    Some(file)
}

fn encode(
    pixels: DynamicImage,
    profile: Option<Vec<u8>>,
    mut encoder: impl ImageEncoder,
) -> Option<()> {
    if let Some(profile) = profile {
        encoder.set_icc_profile(profile).ok()?;
    }
    pixels.write_with_encoder(encoder).ok()
}

/// `size` in proportion, with neither side longer than `side`.
fn fitted((width, height): (u32, u32), side: u32) -> (u32, u32) {
    let longer = u64::from(width.max(height).max(side));
    let scaled = |full: u32| ((u64::from(full) * u64::from(side) + longer / 2) / longer).max(1);
    (scaled(width) as u32, scaled(height) as u32)
}
