//! Size classes: what a request is rounded up to, and how blocks of that size are cut.

use super::Geometry;

/// Netty's four ranges of block size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Tier {
    /// Under 512 bytes.
    Tiny,
    /// From 512 bytes to under a page.
    Small,
    /// From a page to a whole chunk.
    Normal,
    /// Larger than a chunk, with memory of its own.
    Huge,
}

impl Tier {
    /// Every tier, smallest first.
    pub const ALL: &[Self] = &[Self::Tiny, Self::Small, Self::Normal, Self::Huge];
}

const QUANTUM: usize = 16;
const TINY_END: usize = 512;
/// Seven pages divide evenly into slots of any fine class.
const MAX_SUBPAGE_PAGES: usize = 7;

/// The number of a size class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Class(u8);

impl Class {
    /// How many classes the largest chunk has, at the finest spacing.
    pub(crate) const SIZED: usize = fine_index(Geometry::MAX_CHUNK_SIZE - 1) + 1;
    /// The class of a request for no bytes.
    pub(crate) const EMPTY: Self = Self(Self::SIZED as u8);
    pub(crate) const HUGE: Self = Self(Self::SIZED as u8 + 1);

    /// The index of the fine class of `size`, for an alignment of `align_mask + 1`. It is
    /// [`SIZED`](Self::SIZED) or more for 0, and for a size that no chunk can hold.
    #[inline(always)]
    pub(crate) fn fine_index_of(size: usize, align_mask: usize) -> usize {
        fine_index(size.wrapping_sub(1) | align_mask)
    }

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The reverse of [`index`](Self::index).
    #[inline(always)]
    pub(crate) fn from_index(index: u8) -> Self {
        Self(index)
    }
}

/// The fine class that holds a byte at offset `last`: 16, 32, 48, 64, then four to a doubling.
#[inline(always)]
const fn fine_index(last: usize) -> usize {
    // The logarithm of the step between classes. `ilog2` compiles to three more instructions.
    let step = ((usize::BITS - 1) ^ ((last >> 2) | QUANTUM).leading_zeros()) as usize;
    step * 4 + (last >> step) - 16
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spacing {
    /// Multiples of 16 under 512, then powers of two.
    Classic,
    /// Four classes to each doubling.
    Fine,
}

impl Spacing {
    fn index(self, last: usize) -> usize {
        match self {
            Self::Fine => fine_index(last),
            Self::Classic if last < TINY_END => last / QUANTUM,
            Self::Classic => TINY_END / QUANTUM + (last / TINY_END).ilog2() as usize,
        }
    }

    fn next_size(self, size: usize) -> usize {
        match self {
            Self::Fine => size + QUANTUM.max((1 << size.ilog2()) / 4),
            Self::Classic if size < TINY_END => size + QUANTUM,
            Self::Classic => size * 2,
        }
    }
}

/// How the blocks of one class are cut from a chunk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) class: Class,
    pub(crate) tier: Tier,
    pub(crate) size: usize,
    /// The pages of one run or one subpage.
    pub(crate) pages: usize,
    /// The slots of one subpage, or `None` if each block is a run.
    pub(crate) slots: Option<u32>,
}

#[derive(Debug)]
pub(crate) struct SizeClasses {
    spacing: Spacing,
    align_mask: usize,
    shapes: Box<[Shape]>,
}

impl SizeClasses {
    /// A subpage spans several pages only while it stays within `max_subpage_bytes`.
    pub(crate) fn new(
        spacing: Spacing,
        geometry: Geometry,
        alignment: usize,
        max_subpage_bytes: usize,
    ) -> Self {
        let max_pages = match spacing {
            Spacing::Classic => 1,
            Spacing::Fine => (max_subpage_bytes / geometry.page_size())
                .min(MAX_SUBPAGE_PAGES)
                .min(geometry.chunk_pages()),
        };
        let next = |&size: &usize| (size < geometry.chunk_size()).then(|| spacing.next_size(size));
        let shapes = std::iter::successors(Some(QUANTUM), next)
            .zip(0..)
            .map(|(size, index)| shape(Class(index), size, geometry, max_pages))
            .collect();
        Self {
            spacing,
            align_mask: alignment - 1,
            shapes,
        }
    }

    pub(crate) fn spacing(&self) -> Spacing {
        self.spacing
    }

    pub(crate) fn align_mask(&self) -> usize {
        self.align_mask
    }

    /// Rounding up to the alignment first always lands on a class that is a multiple of it.
    #[inline]
    pub(crate) fn classify(&self, size: usize) -> Class {
        let Some(last) = size.checked_sub(1) else {
            return Class::EMPTY;
        };
        let index = self.spacing.index(last | self.align_mask);
        self.shapes.get(index).map_or(Class::HUGE, |it| it.class)
    }

    /// `None` for the empty and the huge class.
    #[inline]
    pub(crate) fn shape(&self, class: Class) -> Option<&Shape> {
        self.shapes.get(class.index())
    }

    pub(crate) fn shapes(&self) -> &[Shape] {
        &self.shapes
    }
}

fn shape(class: Class, size: usize, geometry: Geometry, max_pages: usize) -> Shape {
    let tier = match size {
        ..TINY_END => Tier::Tiny,
        _ if size < geometry.page_size() => Tier::Small,
        _ => Tier::Normal,
    };
    // The fewest pages that leave under a 32nd unused, or else those that leave the least.
    let unused_32nds = |&pages: &usize| {
        let bytes = geometry.bytes(pages);
        (bytes % size) / (bytes / 32)
    };
    let fewest = geometry.pages(size);
    let pages = (fewest..=max_pages)
        .min_by_key(unused_32nds)
        .unwrap_or(fewest);
    let is_run = size % geometry.page_size() == 0;
    Shape {
        class,
        tier,
        size,
        pages,
        slots: (!is_run).then(|| (geometry.bytes(pages) / size) as u32),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_aligned_class_that_holds_it() {
        for spacing in [Spacing::Classic, Spacing::Fine] {
            for alignment in [1, 64, 4096] {
                let geometry = Geometry::new(1 << 16, 14);
                let classes = SizeClasses::new(spacing, geometry, alignment, usize::MAX);
                let sizes = || classes.shapes().iter().map(|shape| shape.size);
                for size in sizes().flat_map(|size| [size - 1, size, size + 1]) {
                    let expected = sizes().find(|&it| it >= size && it % alignment == 0);
                    let class = classes.classify(size);
                    assert_eq!(classes.shape(class).map(|it| it.size), expected, "{size}");
                    if spacing == Spacing::Fine {
                        let fast = classes
                            .shapes()
                            .get(Class::fine_index_of(size, alignment - 1));
                        assert_eq!(fast.map(|it| it.size), expected);
                    }
                }
            }
        }
    }

    #[test]
    fn the_fast_lookup_refuses_zero_and_the_largest_sizes() {
        for size in [0, usize::MAX / 2, usize::MAX] {
            assert!(Class::fine_index_of(size, 0) >= Class::SIZED);
        }
    }
}
