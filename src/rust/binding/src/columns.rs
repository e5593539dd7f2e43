//! Gives the core the covariates without copying them, as they may fill most of the memory.
//!
//! R's matrices, data frames and sparse matrices are borrowed where they lie. A file-backed matrix of the R package
//! bigmemory is mapped into memory.

use std::path::PathBuf;

use extendr_api::prelude::*;
use memmap2::Mmap;
use vgpr_core::{Column, Covariates};

use crate::fallible::{Failure, Fallible};
use crate::named_elements::NamedElements;
use crate::r_api::{doubles, integers};

/// The owner of the memory that the core's columns borrow. It keeps R's objects or the mapped file alive meanwhile.
pub enum BorrowedColumns {
    /// A matrix of doubles or integers.
    Matrix(Robj),
    /// The columns of a data frame: vectors of doubles or integers, and factors.
    Frame(Vec<Robj>),
    /// The slots of a `dgCMatrix`: where each column starts, and the row and the value of each stored entry.
    Sparse { starts: Robj, rows: Robj, values: Robj },
    /// The backing file of a big matrix, and where the matrix lies in it.
    Mapped { file: Mmap, layout: List },
}

impl BorrowedColumns {
    /// Takes hold of `locs`, which is a matrix or a list. R marks the lists of sparse and of big matrices by a class.
    pub fn new(locs: &Robj) -> Fallible<Self> {
        let Some(parts) = locs.as_list() else { return Ok(Self::Matrix(locs.clone())) };
        Ok(if locs.inherits("sparse_columns") {
            Self::Sparse {
                starts: parts.element("p")?,
                rows: parts.element("i")?,
                values: parts.element("x")?,
            }
        } else if locs.inherits("mapped_columns") {
            Self::Mapped { file: map(&parts.element("file")?)?, layout: parts }
        } else {
            Self::Frame(parts.values().collect())
        })
    }

    /// Returns the core's view of the columns.
    pub fn covariates(&self) -> Fallible<Covariates<'_>> {
        let columns = match self {
            Self::Matrix(matrix) => {
                let rows = matrix.nrows();
                (0..matrix.ncols())
                    .map(|column| slice(matrix, column * rows..(column + 1) * rows))
                    .collect::<Fallible<_>>()?
            }
            Self::Frame(columns) => {
                columns.iter().map(|column| slice(column, 0..column.len())).collect::<Fallible<_>>()?
            }
            Self::Sparse { starts, rows, values } => {
                let slots = (integers(starts), integers(rows), doubles(values));
                let (Some(starts), Some(rows), Some(values)) = slots else {
                    return Err("not a sparse matrix".into());
                };
                let ranges = starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
                ranges
                    .map(|range| Column::Sparse { rows: &rows[range.clone()], values: &values[range] })
                    .collect()
            }
            Self::Mapped { file, layout } => match layout.element("type")?.as_str() {
                Some("double") => mapped(file, layout, Column::Double),
                Some("float") => mapped(file, layout, Column::Float),
                Some("integer") => mapped(file, layout, Column::Integer),
                Some("short") => mapped(file, layout, Column::Short),
                Some("raw") => mapped(file, layout, |values| Column::Unsigned(values, None)),
                // The remaining type is `char`. bigmemory marks a missing one by the least value, which is zero on
                // platforms where a `char` has no sign.
                _ if std::ffi::c_char::MIN == 0 => {
                    mapped(file, layout, |values| Column::Unsigned(values, Some(0)))
                }
                _ => mapped(file, layout, Column::Byte),
            }?,
        };
        Ok(Covariates::new(columns))
    }
}

/// Borrows a `range` of a `vector` as one column. Integers are a factor's codes only if R has given them levels and the
/// class `coded_factor`.
fn slice(vector: &Robj, range: std::ops::Range<usize>) -> Fallible<Column<'_>> {
    if let Some(values) = doubles(vector) {
        return Ok(Column::Double(&values[range]));
    }
    let codes = &integers(vector).ok_or("covariates must be doubles or integers")?[range];
    Ok(vector
        .get_attrib("levels")
        .filter(|_| vector.inherits("coded_factor"))
        .map_or(Column::Integer(codes), |levels| Column::Factor { codes, levels: levels.len() }))
}

/// Maps a file into memory. `name` holds the path as raw bytes, which need not be UTF-8 on Unix.
fn map(name: &Robj) -> Fallible<Mmap> {
    let name = name.as_raw_slice().ok_or("not a path")?;
    #[cfg(unix)]
    let path = PathBuf::from(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(name));
    #[cfg(not(unix))]
    let path = PathBuf::from(String::from_utf8_lossy(name).as_ref());
    // SAFETY: the map is read-only and lasts for one call.
    // As with bigmemory's own map, another process must not truncate the file meanwhile.
    let map = std::fs::File::open(&path).and_then(|file| unsafe { Mmap::map(&file) });
    map.map_err(|error| Failure::Unreadable(format!("{}: {error}", path.display())))
}

/// Borrows the columns of a mapped `file` whose values have the type `T`, and wraps each with `column`.
///
/// The `layout` counts in values: the first column starts at `first`, and each next one `stride` later. It also has the
/// numbers of `rows` and `columns`.
fn mapped<'a, T: bytemuck::Pod>(
    file: &'a Mmap,
    layout: &List,
    column: fn(&'a [T]) -> Column<'a>,
) -> Fallible<Vec<Column<'a>>> {
    let bytes_of_whole_values = file.len() - file.len() % size_of::<T>();
    let values: &[T] = bytemuck::cast_slice(&file[..bytes_of_whole_values]);
    let first = layout.count("first")?;
    let stride = layout.count("stride")?;
    let rows = layout.count("rows")?;
    let columns = (0..layout.count("columns")?)
        .map(|index| values.get(first + index * stride..)?.get(..rows).map(column));
    columns.collect::<Option<_>>().ok_or(Failure::Unreadable("the file is shorter than the matrix".into()))
}
