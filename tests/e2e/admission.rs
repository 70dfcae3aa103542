//! Who gets in when the settings say little, or do not say what they seem to.

mod mistakes;
